site_name: jaxproj
theme:
  name: material
  font: false
nav:
  - Getting started: index.md
  - Choosing: choosing.md
  - Solvers and their limits: solvers.md
  - Optimisers and online learning: iterating.md
  - Writing your own: extending.md
  - Coming from other libraries: migrating.md
  - API: api.md
  - The method: method.md
  - Benchmarks: benchmarks.md
  - The paper's experiments: experiments.md
  - Architecture: architecture.md
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            filters: ["!^_"]
