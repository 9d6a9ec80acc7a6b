site_name: jaxexpbm
theme:
  name: material
  font: false
nav:
  - Home: index.md
  - From your model to the parameters: parameters.md
  - Fitting and calibration: fitting.md
  - Asian options: asian.md
  - Sums over one path: sums.md
  - SABR: sabr.md
  - NumPyro, SciPy and many devices: ecosystem.md
  - Method: method.md
  - The series of Tolmatz: series.md
  - Accuracy: accuracy.md
  - Performance: performance.md
  - API reference: api.md
  - Map of the code: contributing.md
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            inherited_members: true
            separate_signature: true
            heading_level: 3
validation:
  anchors: warn
