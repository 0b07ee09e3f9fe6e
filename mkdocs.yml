site_name: beam-sketches
site_description: Streaming statistics that can forget, for Apache Beam and plain Python
site_dir: build/site
use_directory_urls: false  # so that the site also opens from a folder
theme:
  name: readthedocs
  highlightjs: false  # which would be fetched from the network
hooks:
  - scripts/site_hooks.py
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - toc:
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
nav:
  - Home: index.md
  - tutorial.md
  - concepts.md
  - In Python:
      - sketches.md
      - accuracy.md
      - unions.md
  - From files:
      - command-line.md
      - files.md
      - logs.md
      - object-stores.md
      - everyday.md
      - change-feeds.md
  - A store:
      - store.md
      - asking.md
      - erasure-requests.md
  - In a pipeline:
      - beam.md
      - rows-and-erasures.md
      - combining.md
      - deploying.md
      - state.md
  - Look up:
      - reference.md
      - glossary.md
      - changelog.md
      - benchmarks.md
      - paper.md
      - stored-form.md
      - development.md
