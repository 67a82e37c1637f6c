"""What users state, before anything is assembled: fields, terms, records and covariances."""
