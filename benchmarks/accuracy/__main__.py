"""Print every table of errors."""

from benchmarks.accuracy import groups, links, lookup, pairs

if __name__ == "__main__":
    for part in (pairs, groups, lookup, links):
        print(f"\n{part.__doc__}\n")
        part.main()
