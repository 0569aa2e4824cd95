# The project's own tools, so that a commit and CI never disagree on a version.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and the import rules
        entry: make lint
        language: system
        types_or: [python, pyi, toml]
        pass_filenames: false
