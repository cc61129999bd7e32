site_name: jaxsde_adapt
site_dir: build/site
nav:
  - Getting started: index.md
  - Tutorial: tutorial.md
  - Gallery: gallery.md
  - Guides:
      - Models: guides/models.md
      - Error bounds: guides/error-bounds.md
      - Path payoffs: guides/path-payoffs.md
      - Boundaries: guides/boundaries.md
      - Jumps: guides/jumps.md
      - Variances, quantiles and rare events: guides/risk.md
      - Gradients and calibration: guides/gradients.md
      - Single paths and diagnostics: guides/paths.md
      - Inside a JAX program: guides/jax.md
      - Devices and long runs: guides/scaling.md
      - Your own scheme or observable: guides/extending.md
      - Coming from diffrax: guides/diffrax.md
  - How it works:
      - Method: method.md
      - Guards: guards.md
      - Validation: validation.md
      - Performance: performance.md
  - Troubleshooting: troubleshooting.md
  - API: api.md
  - Development: development.md
theme:
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [style.css]
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
  - pages.mathml
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members: false
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            merge_init_into_class: true
            docstring_options:
              warn_missing_types: false
