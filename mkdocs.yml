site_name: pplx
site_description: Point processes in JAX
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/fence_examples.py]
            filters: ["!^_"]
            heading_level: 2
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
nav:
  - index.md
  - Models: [models.md, parts.md, networks.md, inhibition.md, other-models.md, space-time.md, counts.md, extending.md, protocols.md, conventions.md]
  - Using them:
      - data.md
      - files.md
      - simulation.md
      - fitting.md
      - checking.md
      - forecasting.md
      - earthquakes.md
      - surveillance.md
      - numpyro.md
      - studies.md
      - plots.md
      - saving.md
      - command-line.md
  - Background: [methods.md, results.md, benchmarks.md, limits.md, architecture.md]
  - Reference: [api/data.md, api/parts.md, api/models.md, api/inference.md, api/extend.md, api/plot.md]
