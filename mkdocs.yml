site_name: jaxcp
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            filters: ["!^_"]
markdown_extensions: [tables, pymdownx.superfences]
validation:
  anchors: warn
nav:
  - Tutorial: index.md
  - Guides: [models.md, learning.md, batches.md, online.md, files.md, extending.md, troubleshooting.md]
  - Evidence: [paper.md, accuracy.md, performance.md]
  - Reference: [method.md, api.md, architecture.md]
