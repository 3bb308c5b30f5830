"""Print what a drone sees, and where: python ground_station.py BUNDLE STREAM [MAVLINK]"""

import sys

from rsedge_runtime import Classifier, LiveSource


def main(bundle: str, stream: str, mavlink: str | None = None) -> None:
    with Classifier(bundle, min_confidence=0.6) as classifier:
        live = classifier.predict_live(LiveSource(stream, mavlink=mavlink))
        for _, result in live:
            note = "for an operator to check" if result.uncertain else "sure"
            print(result.label, result.latitude, result.longitude, note, flush=True)
    print(f"{live.dropped} of {live.received} frames were dropped.", file=sys.stderr)


if __name__ == "__main__":
    main(*sys.argv[1:])
