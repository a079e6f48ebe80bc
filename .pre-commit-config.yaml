# The hooks use the project's own environment, so they agree with .ci/run.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff
        entry: make lint
        language: system
        types: [python]
        pass_filenames: false
      - id: types
        name: mypy
        entry: make types
        language: system
        types: [python]
        pass_filenames: false
