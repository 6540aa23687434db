site_name: bayes-mberglg
site_description: Exact maximum likelihood and NUTS for repeated and clustered yes/no outcomes
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false # a PyMC distribution takes the arguments of its dist()
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            heading_level: 3
nav:
  - index.md
  - Fit:
      - model.md
      - data.md
      - random-terms.md
      - few-clusters.md
      - time-to-event.md
      - surveys.md
      - missing-data.md
      - priors.md
      - workflow.md
      - files.md
      - migrating.md
  - Choose:
      - choosing.md
  - Check:
      - checking.md
  - Report:
      - reporting.md
      - prediction.md
      - profiling.md
      - meta-analysis.md
      - validation.md
      - plots.md
      - publishing.md
      - saving.md
  - Go further:
      - simulation.md
      - stepped-wedge.md
      - pymc.md
      - command-line.md
  - Background:
      - paper.md
      - study.md
      - calibration.md
      - numerics.md
      - integration.md
      - sampler.md
      - performance.md
      - contributing.md
  - reference.md
