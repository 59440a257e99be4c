site_name: fastiv
site_description: Fast nonparametric instrumental variables for Python
exclude_docs: hooks/
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

hooks:
  - docs/hooks/repository_pages.py
  - docs/hooks/reference_pages.py

plugins:
  - search:
      separator: '[\s\-.,()`]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            extensions: [docs/hooks/shared_parameters.py]
            filters: ["!^_", "!^(of|at)$"]
            inherited_members: true
            members_order: alphabetical
            line_length: 80
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - model.md
      - choosing.md
  - Tutorials:
      - A curve: tutorials/curve.md
      - Groups and a policy: tutorials/groups.md
      - A binary treatment: tutorials/treatment.md
      - Mendelian randomisation: tutorials/mendelian.md
      - paper.md
  - Methods:
      - smooth.md
      - Effects: effects.md
      - Marginal treatment effects: treatment.md
      - panels.md
      - many.md
      - linear.md
      - sieve.md
      - kernel.md
      - tests.md
      - bounds.md
      - models.md
  - Using it:
      - data.md
      - cli.md
      - r.md
      - migrating.md
      - scale.md
      - embedding.md
  - API reference:
      - At a glance: api.md
      - Functions: reference/functions.md
      - Results: reference/results.md
      - Arrays, bases and errors: reference/classes.md
      - Simulated designs: reference/simulate.md
  - Evidence:
      - studies.md
      - performance.md
      - published.md
      - equations.md
      - Tuned constants: constants.md
  - The project:
      - changelog.md
      - architecture.md
      - contributing.md
      - Licence: licence.md
