site_name: jaxrot
strict: true
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: material
  font: false
  features: [content.code.copy, search.highlight]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - offline  # So that search works from a folder, with no server.
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: true}
            heading_level: 1
            inherited_members: false
            members_order: __all__
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - conventions.md
  - api.md
  - migrating.md
  - numerics.md
  - optimisation.md
  - imu.md
  - files.md
  - heads.md
  - monte_carlo.md
  - harmonics.md
  - pytorch.md
  - performance.md
  - examples.md
  - development.md
  - solver.md
