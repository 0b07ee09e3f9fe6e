# Appends the clicks of one night to a store of days.
#
#     python -m apache_beam.yaml.main --yaml_pipeline_file=pipelines/nightly.yaml --runner=FnApiRunner \
#         --jinja_variables='{"clicks": "clicks.csv", "night": "2025-03-02"}'
pipeline:
  type: chain
  transforms:
    - type: ReadEvents
      config:
        path: "{{ clicks }}"
        group_by: region
        window: day
    - type: BuildSketch
      config:
        memory: 64KB
    - type: WriteSketches
      config:
        path: days.parquet
        mode: append
        write_id: "{{ night }}"

providers:
  - include: ../beam_sketches/transforms/providers.yaml
