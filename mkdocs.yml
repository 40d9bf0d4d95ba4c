site_name: diffinv
site_description: Project, simulate and tune current-limited grid inverters, in PyTorch.
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [tables, pymdownx.superfences]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
nav:
  - index.md
  - installation.md
  - gallery.md
  - Tutorials:
      - design.md
      - tutorials/tune.md
      - tutorials/layer.md
      - tutorials/controller.md
  - Manual:
      - conventions.md
      - model.md
      - projection.md
      - simulation.md
      - verdict.md
      - firmware.md
      - limiter.md
      - export.md
      - tuning.md
      - safety.md
      - acceptance.md
      - networks.md
      - recordings.md
      - identification.md
      - plots.md
      - cli.md
      - screening.md
      - pytorch.md
      - gym.md
      - gpu.md
  - Evidence:
      - paper.md
      - experiments.md
      - performance.md
  - architecture.md
  - api.md
