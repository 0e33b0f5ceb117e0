site_name: mrmm_jax
site_description: Bayesian clustering that learns how many clusters there are and keeps them apart.
use_directory_urls: false  # so that the built pages open from a folder, with no server
exclude_docs: "signatures.py\n__pycache__"

theme:
  name: material
  font: false  # web fonts would need a network
  features: [content.code.copy, navigation.sections, navigation.footer]
  palette:
    primary: blue grey

extra_css: [site.css]
extra:
  polyfills: [iframe-worker.js]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - offline  # so that the search works from a folder too
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            extensions: [docs/signatures.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

nav:
  - Getting started: index.md
  - The model in pictures: repulsion.md
  - Coming from other programs: translating.md
  - Worked examples:
      - A survey with missing answers: examples/survey.md
      - Hundreds of chains: examples/many-chains.md
      - A simulation study: examples/simulation-study.md
      - The augmentation factor: examples/augmentation.md
      - The paper's equations: examples/equations.md
  - How to:
      - Run the sampler: fitting.md
      - Tell whether to trust a run: diagnostics.md
      - Get clusters and densities: results.md
      - Draw the results: plots.md
      - Choose priors and a radius: priors.md
      - Compare models: comparing.md
      - Fit whole tables: tables.md
      - Fit lines, directions and angles: families.md
      - Use the command: command.md
      - Use scikit-learn: scikit-learn.md
      - Run studies: studies.md
      - Use GPUs and several devices: scaling.md
      - Save and resume: storage.md
      - Write a family: extending.md
  - Background:
      - The model: model.md
      - The sampler: sampler.md
      - Exactness: exactness.md
      - Accuracy: accuracy.md
      - Performance: performance.md
      - The paper, reproduced: paper.md
      - Glossary: glossary.md
  - Reference:
      - Fitting and results: reference/fitting.md
      - Models: reference/models.md
      - Plots and other tools: reference/tools.md
      - The sampler and your own parts: reference/sampler.md
  - The project:
      - Upgrading: upgrading.md
      - Contributing: contributing.md
