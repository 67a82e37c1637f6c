"""Fields for ParaView."""
