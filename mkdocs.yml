site_name: pyro_involutive
theme: readthedocs
strict: true
use_directory_urls: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Tutorials:
      - tutorials/table.md
      - tutorials/simulator.md
      - tutorials/gaussian-process.md
  - kernels.md
  - from-pyro.md
  - models.md
  - long-runs.md
  - predictions.md
  - diagnostics.md
  - Families:
      - hamiltonian.md
      - hierarchies.md
      - gaussian-priors.md
      - surrogates.md
      - own-kernel.md
      - jumps.md
      - tempering.md
  - Reference:
      - glossary.md
      - methods.md
      - api.md
      - native.md
      - architecture.md
      - benchmarks.md
      - contributing.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}
            docstring_section_style: list
            members: false
            force_inspection: true  # Only then are the signatures of dataclasses right.
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
