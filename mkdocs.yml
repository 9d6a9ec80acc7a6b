site_name: jaxexpbm
theme:
  name: material
  font: false
nav:
  - Home: index.md
  - The law and its parameters: parameters.md
  - Training: training.md
  - Fitting: fitting.md
  - Calibration: calibration.md
  - Asian options: asian.md
  - Spreads and baskets: baskets.md
  - Greeks: greeks.md
  - Savings, pensions and other sums: sums.md
  - SABR: sabr.md
  - Recipes: recipes.md
  - Where exactness matters, and what is not covered: scope.md
  - Large batches and devices: batches.md
  - NumPyro and SciPy: ecosystem.md
  - The series of Tolmatz: series.md
  - Method: method.md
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
