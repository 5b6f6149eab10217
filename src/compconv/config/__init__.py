"""The one model of a config file: its keys, their defaults and their checks."""

from compconv.config.runs import Config, Run, load_config

__all__ = ["Config", "Run", "load_config"]
