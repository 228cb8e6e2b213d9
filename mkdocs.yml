site_name: jaxcp
theme:
  name: readthedocs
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
validation:
  anchors: warn
nav:
  - Tutorial: index.md
  - Other data: [counts.md, proportions.md, regression.md, seasons.md, channels.md, panels.md]
  - Guides: [models.md, learning.md, batches.md, gpu.md, online.md, files.md, compiling.md, extending.md, troubleshooting.md]
  - Evidence: [paper.md, accuracy.md, performance.md]
  - Reference: [method.md, api.md, architecture.md]
