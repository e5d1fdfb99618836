site_name: dcmodel
theme:
  name: material
  font: false
nav:
  - Getting started: index.md
  - Writing models: models.md
  - Choosing a method: methods.md
  - Results: results.md
  - Searching: search.md
  - Coming from dccp: dccp.md
  - Gallery: gallery.md
  - Teaching: teaching.md
  - The paper: paper.md
  - Performance: performance.md
  - Limits: limits.md
  - API reference: api.md
  - Architecture: architecture.md
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
