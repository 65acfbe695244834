root: README
subtrees:
  - caption: How to
    entries:
      - file: docs/recipes
      - file: docs/how-to/isotropic
      - file: docs/how-to/cropping
      - file: docs/how-to/downsampling
      - file: docs/how-to/native-space
      - file: docs/how-to/flipping
      - file: docs/how-to/landmarks
      - file: docs/how-to/dose
      - file: docs/how-to/networks
      - file: docs/how-to/arrays
      - file: docs/how-to/viewing
      - file: docs/how-to/troubleshooting
  - caption: Guide
    entries:
      - file: docs/coordinates
      - file: docs/resampling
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
      - file: CHANGELOG
  - caption: Development
    entries:
      - file: CONTRIBUTING
      - file: docs/architecture
