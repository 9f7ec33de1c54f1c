site_name: daskcal
strict: true
use_directory_urls: false
theme:
  name: material
  font: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [def_list, tables, pymdownx.superfences]
nav:
  - Home: index.md
  - Installing: getting-started.md
  - Tutorials:
      - A dish observation: tutorial-dishes.md
      - A wide field with directions: tutorial-wide-field.md
      - A notebook: tutorial-notebook.md
      - An archive on a cluster: tutorial-archive.md
  - How to:
      - from-other-tools.md
      - reduction.md
      - selection.md
      - plots.md
      - flagging.md
      - weights.md
      - calibrators.md
      - casa-tables.md
      - chains.md
      - sky-models.md
      - simulation.md
      - imaging.md
      - beams.md
      - catalogues.md
      - selfcal.md
      - python.md
      - recipes.md
      - clusters.md
      - compiling.md
  - Methods:
      - calibration.md
      - consensus.md
      - clean.md
      - hypersara.md
      - active-set.md
      - large-forms.md
      - facets.md
      - performance.md
      - scaling.md
  - Reference:
      - Commands and names: reference.md
      - api.md
      - options.md
      - conventions.md
      - formats.md
      - architecture.md
      - glossary.md
