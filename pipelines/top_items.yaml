# python -m apache_beam.yaml.main --yaml_pipeline_file=pipelines/top_items.yaml --runner=FnApiRunner
pipeline:
  type: chain
  transforms:
    - type: Create
      config:
        elements:
          - {shop: north, item: tea, op: insert, time: 1}
          - {shop: north, item: tea, op: insert, time: 2}
          - {shop: north, item: jam, op: insert, time: 3}
          - {shop: north, item: tea, op: forget, time: 4}
          - {shop: south, item: tea, op: insert, time: 5}
          - {shop: south, item: tea, op: insert, time: 6}
    - type: FindHeavyHitters
      config:
        k: 3
        group_by: shop
    - type: LogForTesting

providers:
  - include: ../beam_sketches/transforms/providers.yaml
