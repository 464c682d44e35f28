"""A Workspace gives a matrix job its engine and its scratch folder."""

import functools
import tempfile
from dataclasses import dataclass, field

from sketchmill.engines.base import Engine
from sketchmill.errors import UsageError, param
from sketchmill.job import Job
from sketchmill.storage.listing import InputFile
from sketchmill.storage.staged_output import PartFolder


@dataclass
class Workspace:
    """A Workspace makes the engine and the scratch folder only when they are first needed.

    So wrong shapes are refused before Spark starts, and .npy files need no shared folder.
    """

    job: Job
    scratch_location: str | None
    split_size: int | None
    files: list[InputFile] = field(default_factory=list)
    """These are the files that the caller named."""
    saved_arrays: list[InputFile] = field(default_factory=list)
    """These scratch files hold the matrices that the caller gave as arrays."""

    @property
    def input_bytes(self) -> int:
        """The size of the files that the caller named."""
        return sum(file.size for file in self.files)

    @functools.cached_property
    def engine(self) -> Engine:
        """The engine of every pass. Asking for it may start Spark."""
        engine = self.job.engines.choose(self.input_bytes)
        if engine.is_cluster:
            self.job.engines.spark().check_access([*self.files, *self.saved_arrays])
        return engine

    @functools.cached_property
    def scratch(self) -> PartFolder:
        """A folder that the driver and all tasks reach. It is removed when the job ends."""
        if self.scratch_location is None and self.engine.is_cluster:
            raise UsageError(
                "on a cluster this needs a folder that the driver and all executors reach; "
                f"name one with {param('scratch')}"
            )
        return PartFolder.inside(self.scratch_location or tempfile.gettempdir(), self.job.cleanup)
