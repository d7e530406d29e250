site_name: ctbn-jax
site_description: Continuous time Bayesian networks in JAX
site_dir: build/site
use_directory_urls: false # so that the built pages open from disk
strict: true
exclude_docs: /hooks/
watch: [README.md, ctbn_jax]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the system's fonts, so that nothing is fetched
  features: [content.code.copy, navigation.footer, navigation.indexes, search.highlight, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Dark mode}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Light mode}

extra_css: [style.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

hooks: [docs/hooks/pages.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [dataclasses, docs/hooks/reference.py] # in this order
            docstring_style: google
            docstring_options: {returns_multiple_items: false}
            docstring_section_style: list
            filters: ["!^_", "^__(add|call|getitem|iter|len)__$"]
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true
            signature_crossrefs: true

nav:
  - Home: index.md
  - Tutorials:
      - First steps: tutorial.md
      - A whole study: study.md
  - Worked examples:
      - An epidemic: example-epidemic.md
      - A knock-out screen: example-knock-outs.md
      - A drug's uptake rates: example-dosing.md
      - A repairable system: example-repairable.md
      - The paper, section by section: paper.md
      - The paper's experiments: experiments.md
  - How-to guides:
      - Write a model:
          - models.md
          - rules.md
          - boolean.md
          - other-tools.md
      - Ask questions:
          - inference.md
          - queries.md
          - markov.md
          - simulation.md
          - sensitivity.md
      - Learn from data:
          - tables.md
          - drafting.md
          - fitting.md
          - covariates.md
          - checking.md
          - prediction.md
          - structure.md
      - Work with JAX:
          - transformations.md
          - own-models.md
          - devices.md
  - Methods:
      - methods.md
      - clique-tree.md
      - mean-field.md
      - sampling.md
      - extending.md
  - Reference:
      - reference/index.md
      - reference/models.md
      - reference/inference.md
      - reference/methods.md
      - reference/queries.md
      - reference/simulation.md
      - reference/sensitivity.md
      - reference/data.md
      - reference/learning.md
      - reference/extending.md
      - reference/errors.md
      - reference/plot.md
      - reference/formats.md
      - reference/types.md
      - frames.md
      - command.md
      - glossary.md
  - Accuracy and speed:
      - accuracy.md
      - performance.md
  - Contributing:
      - contributing.md
      - architecture.md
