import itertools, random, socket, struct, sys, time  # noqa: E401, I001

link = socket.socket(type=socket.SOCK_DGRAM)
for index in itertools.count(0, 10):
    packet = b"PLE1" + struct.pack("<IQ", 10, index)
    for _ in range(10):  # time in nanoseconds, x, y: put your detector's events here
        packet += struct.pack("<qff", time.monotonic_ns(), random.gauss(20, 2), random.gauss(40, 2))
    link.sendto(packet, ("127.0.0.1", int(sys.argv[1])))
    time.sleep(0.002)
