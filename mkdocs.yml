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
  features: [content.code.copy, navigation.sections, search.highlight]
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
  - Guides:
      - guides/first_rotations.md
      - guides/rotation_head.md
      - guides/pose_graph.md
      - guides/averaging.md
      - migrating.md
      - pytorch.md
      - examples.md
  - Reference:  # hooks.py adds a page for each module.
      - conventions.md
      - api.md
      - optimisation.md
      - imu.md
      - files.md
      - heads.md
      - monte_carlo.md
      - harmonics.md
      - numerics.md
      - performance.md
      - gpu.md
  - Internals:
      - development.md
      - methods.md
      - solver.md
