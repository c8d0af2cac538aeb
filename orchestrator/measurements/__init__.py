"""Reading data with their covariance, tables of models, and the outputs of programs.

There are three entry points, and `keys` has their settings: `read_dataset` in `data`, `read_models` in `models` and
`read_output` in `outputs`. The last two bring simulated rows to the data's coordinates with `matching`.
"""
