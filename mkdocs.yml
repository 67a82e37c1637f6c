site_name: fechaos
strict: true
theme:
  name: readthedocs
  highlightjs: false # it would be loaded from another site
hooks:
  - docs/site_pages.py
exclude_docs: |
  /site_pages.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - toc:
      # Keeps letters such as ô in anchors, as GitHub does.
      slugify: !!python/name:markdown.extensions.toc.slugify_unicode
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options:
              warn_unknown_params: false # one entry may describe several arguments
              warn_missing_types: false
nav:
  - Home: index.md
  - Starting:
      - installing.md
      - tutorial.md
      - choosing.md
      - gallery.md
  - Using:
      - meshes.md
      - problems.md
      - noises.md
      - fields.md
      - stationary.md
      - results.md
      - files.md
      - accuracy.md
      - clusters.md
  - Reference:
      - api.md
      - reference.md
      - glossary.md
      - method.md
      - performance.md
      - architecture.md
