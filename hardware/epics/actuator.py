"""A mirror whose axes are process variables."""

from ...core.errors import PhotonlockError
from . import client, names_in

_TIMEOUT = 0.4


class EpicsActuator:
    """It does not wait for a move to end, so a motor can be given a new goal on its way."""

    def __init__(self, url: str, dims: int) -> None:
        self._names = names_in(url, "U_NAME,V_NAME", 2)
        if len(set(self._names)) < max(dims, len(self._names)):
            raise PhotonlockError(f"{url} needs two different variables: pva://U_NAME,V_NAME")
        self._context = client()

    def send(self, seq: int, t: int, u: float, v: float) -> None:
        values = [u, v][: len(self._names)]
        answers = self._context.put(self._names, values, timeout=_TIMEOUT, throw=False, get=False)
        for name, answer in zip(self._names, answers, strict=True):
            if isinstance(answer, TimeoutError):
                raise PhotonlockError(f"the variable {name} does not answer")
            if isinstance(answer, Exception):
                raise PhotonlockError(f"the variable {name} refused a command: {answer}")

    def close(self) -> None:
        self._context.close()
