root: README
subtrees:
  - caption: Guide
    entries:
      - file: docs/recipes
      - file: docs/coordinates
      - file: docs/resampling
      - file: docs/networks
      - file: docs/warps
      - file: docs/vois
      - file: docs/directions
      - file: docs/dicom
      - file: docs/time
      - file: docs/large-jobs
      - file: docs/mipav
  - caption: Examples
    entries:
      - file: examples/README
      - file: notebooks/README
      - file: notebooks/1-resampling
      - file: notebooks/2-vois
      - file: notebooks/3-registration
      - file: notebooks/4-diffusion
  - caption: Reference
    entries:
      - file: docs/commands
      - file: docs/python
      - file: docs/formats
      - file: docs/limits
      - file: docs/performance
  - caption: Development
    entries:
      - file: CONTRIBUTING
      - file: docs/architecture
