site_name: pymc-cloglog
theme:
  name: readthedocs
nav:
  - Start: index.md
  - Models:
      - estimators.md
      - classes.md
      - numbers.md
      - survival.md
      - density.md
      - composition.md
      - forests.md
  - Answers:
      - diagnosing.md
      - predicting.md
      - comparing.md
      - explaining.md
      - interpreting.md
      - effects.md
  - Worked cases:
      - tutorials/ordinal.md
      - tutorials/items.md
      - tutorials/survival.md
      - tutorials/changing.md
      - tutorials/spatial.md
      - tutorials/density.md
      - tutorials/dose.md
      - tutorials/treatment.md
      - tutorials/composing.md
      - tutorials/repeated.md
      - tutorials/pymc-bart.md
  - Reference:
      - api.md
      - data.md
      - options.md
      - likelihoods.md
      - loggamma-errors.md
      - predictions.md
      - sampler.md
      - errors.md
      - pymc-bart.md
      - maths.md
      - format.md
      - performance.md
      - paper.md
      - release-notes.md
  - Contributors:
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
