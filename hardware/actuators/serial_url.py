"""A serial port's URL. The options have pyserial's names."""

from typing import Any, NamedTuple
from urllib.parse import parse_qsl

from ...core.errors import PhotonlockError

_SWITCH = {"0": False, "1": True, "false": False, "true": True, "off": False, "on": True}
_PARITIES = "none", "even", "odd", "mark", "space"
_CHOICES: dict[str, dict[str, Any]] = {
    "bytesize": {str(bits): bits for bits in range(5, 9)},
    "parity": {key: name[0].upper() for name in _PARITIES for key in (name, name[0])},
    "stopbits": {"1": 1, "1.5": 1.5, "2": 2},
    **dict.fromkeys(("rtscts", "xonxoff", "dsrdtr", "dtr", "rts"), _SWITCH),
}
_LONGEST_WAIT = 60


class SerialUrl(NamedTuple):
    device: str
    options: dict[str, Any]
    """Attributes of a `serial.Serial`."""
    wait: float
    """Seconds from opening the port until anything is sent."""

    @classmethod
    def parse(cls, url: str) -> "SerialUrl":
        def refuse(cause: str) -> PhotonlockError:
            return PhotonlockError(f"the actuator {url!r} {cause}")

        device, _, query = url.removeprefix("serial://").partition("?")
        given = dict(parse_qsl(query, keep_blank_values=True))
        baud, wait = given.pop("baud", "115200"), given.pop("wait", "0")
        if not device:
            raise refuse("names no device: write serial://DEVICE?baud=N")
        if not (baud.isdecimal() and len(baud) < 10 and int(baud) > 0):
            raise refuse("needs a positive whole number for baud")
        if not (wait.replace(".", "", 1).isdecimal() and float(wait) <= _LONGEST_WAIT):
            raise refuse(f"needs 0 to {_LONGEST_WAIT} seconds for wait")
        options: dict[str, Any] = {"baudrate": int(baud)}
        for name, value in given.items():
            if name not in _CHOICES:
                known = ", ".join(("baud", *_CHOICES, "wait"))
                raise refuse(f"has the unknown option {name!r}: there are {known}")
            if value.lower() not in _CHOICES[name]:
                raise refuse(f"needs one of {', '.join(_CHOICES[name])} for {name}")
            options[name] = _CHOICES[name][value.lower()]
        return cls(device, options, float(wait))

    @property
    def seconds_per_byte(self) -> float:
        get = self.options.get
        bits = 1 + get("bytesize", 8) + (get("parity", "N") != "N") + get("stopbits", 1)
        return bits / self.options["baudrate"]
