site_name: jaxfg
site_description: Satellite propagation and orbit determination in JAX
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false  # Or the theme would fetch them from the network.
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [style.css]
hooks: [docs/notebook_pages.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            extensions: [docs/module_signatures.py]
            filters: ["!^_", "^__call__$"]
            heading_level: 2
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_toc_entry: false
            show_source: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - getting-started.md
  - pitfalls.md
  - Guide:
      - propagation.md
      - frames.md
      - forces.md
      - spacecraft.md
      - lifetime.md
      - estimation.md
      - prediction.md
      - navigation.md
      - gnss.md
      - moon.md
      - conjunctions.md
      - elements.md
      - commands.md
      - files.md
      - scale.md
  - Notebooks:
      - notebooks/1-the-paper.md
      - notebooks/2-batches-and-uncertainty.md
      - notebooks/3-orbit-determination.md
      - notebooks/4-rendezvous.md
      - notebooks/5-learning-a-force.md
      - notebooks/6-passes-and-eclipses.md
      - notebooks/7-conjunctions.md
      - notebooks/8-navigation.md
      - notebooks/9-low-thrust.md
  - API reference:
      - reference/jaxfg.md
      - reference/forces.md
      - reference/events.md
      - reference/estimation.md
      - reference/conjunctions.md
      - reference/io.md
      - reference/workflows.md
      - reference/series.md
  - Background:
      - accuracy.md
      - speed.md
      - paper.md
      - method.md
      - development.md
      - backend.md
