"""A stand-in for SKA-Low's recorder: `recorder.py FILE reopen|hold`.

It adds 30 integrations to a correlation file, reopening it for each, or adds one and holds the file
open until its input ends. It prints how many it added and how often it could not open the file.
"""

import sys
import time

import h5py


def add_integration(file):
    data, stamps = file["correlation_matrix/data"], file["sample_timestamps/data"]
    count = len(data)
    for dataset in (data, stamps):
        dataset.resize(count + 1, axis=0)
    data[count], stamps[count] = data[0] * (1 + count / 1000), stamps[0] + 2 * count


def main(path, manner):
    added = refused = 0
    if manner == "hold":
        with h5py.File(path, "r+") as file:
            add_integration(file)
            print("recording", flush=True)
            sys.stdin.read()
    else:
        print("recording", flush=True)
        for _ in range(30):
            time.sleep(0.02)
            try:
                with h5py.File(path, "r+") as file:
                    add_integration(file)
                added += 1
            except OSError:
                refused += 1
    print(added, refused)


if __name__ == "__main__":
    main(*sys.argv[1:])
