site_name: torchbss
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - methods.md
  - inputs.md
  - fields.md
  - outputs.md
  - gradients.md
  - results.md
  - saving.md
  - analysis.md
  - design.md
  - simulators.md
  - journal.md
  - bounds.md
  - models.md
  - botorch.md
  - gpu.md
  - api.md
  - benchmarks.md
  - papers.md
  - architecture.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            merge_init_into_class: true
            members_order: source
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
