"""Links with voice and data packets. Times are in milliseconds."""

from queuewright.models import load_model


def fixed(mean):
    return {"dist": "deterministic", "mean": mean}


def packets(data_rate=5):
    return [
        {"name": "voice", "arrival_rate": 12.5, "service": fixed(0.016)},
        {"name": "data", "arrival_rate": data_rate, "service": fixed(0.12)},
    ]


def two_classes(rates, laws):
    pairs = zip(("voice", "data"), rates, laws, strict=True)
    return [{"name": name, "arrival_rate": rate, "service": law} for name, rate, law in pairs]


def as_jump(classes, buffers, **keys):
    return load_model({"kind": "jump", "preemptive": False, "buffers": buffers, "classes": classes} | keys)


def as_multiserver(classes, rooms, **keys):
    """`rooms` has each class's keys for its room, or just its waiting room."""
    rooms = [each if isinstance(each, dict) else {"waiting_room": each} for each in rooms]
    classes = [each | room for each, room in zip(classes, rooms, strict=True)]
    return load_model({"kind": "multiserver", "discipline": "non-preemptive", "classes": classes} | keys)
