import itertools, random, socket, struct, sys, time  # noqa: E401, I001

link = socket.socket(type=socket.SOCK_DGRAM)
now = time.monotonic_ns()
for index in itertools.count(0, 10):
    time.sleep(0.002)
    before, now = now, time.monotonic_ns()
    packet = b"PLE1" + struct.pack("<IQ", 10, index)
    # Put your detector's events here: when each was detected, in nanoseconds, then x and y.
    for t in sorted(random.randint(before, now) for _ in range(10)):
        packet += struct.pack("<qff", t, random.gauss(20, 2), random.gauss(40, 2))
    link.sendto(packet, ("127.0.0.1", int(sys.argv[1])))
