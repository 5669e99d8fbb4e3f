site_name: jaxproj
theme:
  name: material
  font: false
nav:
  - Tutorial: index.md
  - Choosing: choosing.md
  - Recipes: recipes.md
  - Optimisers and loops: iterating.md
  - Examples: examples.md
  - Accuracy and errors: errors.md
  - Working with JAX: jax.md
  - Solvers: solvers.md
  - Writing your own: extending.md
  - Coming from other libraries: migrating.md
  - Upgrading: upgrading.md
  - Glossary: glossary.md
  - API: api.md
  - Benchmarks: benchmarks.md
  - Warm starts: warm_starts.md
  - The method: method.md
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
