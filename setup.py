"""What pyproject.toml cannot say: a wheel carries the workflow, laid out as in the checkout."""

import shutil
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py

WORKFLOW_FILES = ("Snakefile", "config.yaml", "environment.yml")
WORKFLOW_FOLDERS = ("workflow", "scripts", "profiles")


class BuildWithWorkflow(build_py):
    def run(self) -> None:
        super().run()
        if self.editable_mode:
            return
        target = Path(self.build_lib, "compconv", "checkout")
        shutil.rmtree(target, ignore_errors=True)
        for folder in WORKFLOW_FOLDERS:
            shutil.copytree(folder, target / folder, ignore=shutil.ignore_patterns("__pycache__"))
        for file in WORKFLOW_FILES:
            shutil.copy(file, target)


setup(cmdclass={"build_py": BuildWithWorkflow})
