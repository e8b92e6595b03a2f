site_name: risbf-torch
site_description: Joint MIMO precoding and RIS beamforming in PyTorch
use_directory_urls: false  # so that the built site also opens from a folder, without a server
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/equations.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [style.css]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            # The docstrings describe related arguments on one line, as in "n_streams, bits: ...".
            docstring_options: {warnings: false}
            extensions: [docs/docstrings.py]
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start here: index.md
  - Tutorials:
      - Solve your own channels: tutorials/solve.md
      - Train, from pilots to beams: tutorials/train.md
      - Build a pipeline and export it: tutorials/export.md
  - Solving:
      - api.md
      - users.md
      - scenarios.md
      - files.md
      - compare.md
      - least_power.md
      - cli.md
  - Hardware:
      - panels.md
      - pilots.md
      - testbed.md
      - surfaces.md
  - Learning:
      - training.md
      - learning.md
      - pipelines.md
      - sionna.md
  - Method and evidence:
      - method.md
      - paper.md
      - performance.md
      - architecture.md
  - API reference:
      - reference/solving.md
      - reference/estimation.md
      - reference/files.md
      - reference/priors.md
      - reference/scenarios.md
      - reference/plot.md
      - reference/training.md
      - reference/sionna.md
