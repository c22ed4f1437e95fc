"""What the workers of a test job write down, in a folder or a bucket. It imports nothing from tests/."""

import socket
import time
import uuid

import apache_beam as beam
from apache_beam.io.filesystems import FileSystems

from beam_partition.graph import parts


class Notes:
    """The kinds of note are "secret" for the secret of each block, "leak" for keys as they come out, "keys"
    for the committed output, and "fault" for the places at which a fault has happened."""

    def __init__(self, folder):
        self.folder = str(folder)

    def write(self, kind, lines):
        draft = f"{self.folder}/draft-{uuid.uuid4()}"  # Or a killed worker could leave half a file.
        with FileSystems.create(draft) as file:
            file.write("\n".join(lines).encode())
        FileSystems.rename([draft], [f"{self.folder}/{kind}-{time.time_ns()}-{uuid.uuid4()}"])

    def lines(self, kind):
        """The lines of all notes of this kind, in the order of writing."""
        (found,) = FileSystems.match([f"{self.folder}/{kind}-*"])
        lines = []
        for path in sorted(file.path for file in found.metadata_list):
            with FileSystems.open(path) as file:
                lines += file.read().decode().splitlines()
        return lines

    def write_secret(self, group):
        self.write("secret", {layout.secret.material.hex() for layout, _ in parts.joined(group[1])})
        return True

    def wait_for_a_fault(self):
        """On a worker: names its host, and gives the test some time to harm that, unless it already has."""
        if not self.lines("fault"):
            self.write("waiting", [socket.gethostname()])
            time.sleep(10)


def passing(element, fault):
    if fault:
        fault()
    return True


class Leak(beam.DoFn):
    """A sink that does not wait for the job to finish."""

    def __init__(self, notes, fault):
        self.notes, self.fault = notes, fault

    def start_bundle(self):
        self.keys = []

    def process(self, key):
        self.keys.append(key)
        yield key

    def finish_bundle(self):
        if self.keys:
            self.notes.write("leak", self.keys)
            passing(None, self.fault)
