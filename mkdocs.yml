# pip install -e ".[docs]" && mkdocs serve
site_name: moga-jax
site_dir: build/site
strict: true
use_directory_urls: false  # so that the site opens from a folder too
hooks: [scripts/site_pages.py]
extra_css: [site.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - installing.md
      - tutorial.md
      - choosing-an-algorithm.md
      - matlab.md
      - symptoms.md
  - Use:
      - problems.md
      - variables.md
      - running.md
      - deciding.md
      - studies.md
      - tables.md
      - gradients.md
      - slow-simulators.md
      - long-runs.md
      - scaling.md
  - Extend:
      - operators.md
      - own-algorithm.md
      - baselines.md
      - architecture.md
  - Rules and figures:
      - algorithm.md
      - performance.md
      - papers.md
      - files.md
  - Reference:
      - Names and options: reference.md
      - api/moga_jax.md
      - api/moga_jax.plot.md
      - api/moga_jax.operators.md
      - api/moga_jax.problems.md
      - api/moga_jax.baselines.md
      - api/moga_jax.engine.md
