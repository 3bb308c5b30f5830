"""Label images from your own program: python classify.py BUNDLE IMAGE..."""

import sys

from rsedge_runtime import Classifier, ImageError

bundle, *paths = sys.argv[1:]

with Classifier(bundle) as classifier:
    for result in classifier.predict_many(paths, return_errors=True):
        if isinstance(result, ImageError):
            print(result, file=sys.stderr)
        else:
            print(result.label, f"{result.confidence:.2f}", result.path)
