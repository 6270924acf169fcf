site_name: pymc-cloglog
theme:
  name: readthedocs
nav:
  - Start: index.md
  - Tutorials:
      - tutorials/ordinal.md
      - tutorials/survival.md
      - tutorials/density.md
      - tutorials/dose.md
      - tutorials/treatment.md
      - tutorials/composing.md
      - tutorials/pymc-bart.md
  - Guides:
      - estimators.md
      - forests.md
      - trends.md
      - data.md
      - composition.md
      - survival.md
      - density.md
      - loggamma-errors.md
      - predicting.md
      - diagnosing.md
      - comparing.md
      - explaining.md
      - interpreting.md
      - effects.md
      - errors.md
      - pymc-bart.md
  - Reference:
      - api.md
      - maths.md
      - format.md
      - performance.md
      - paper.md
      - release-notes.md
      - architecture.md
      - extending.md
hooks:
  - scripts/typeset.py
extra_css:
  - style.css
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false  # Distributions take their arguments in __new__, which griffe ignores.
            extensions: [scripts/whole_docstrings.py]
            show_source: false
            show_bases: false
            filters: ["!^_", "!^(rv_op|rv_type|logp|logcdf|icdf|support_point|setup_chain|step)$"]
