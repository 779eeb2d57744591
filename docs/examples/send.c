#include <arpa/inet.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

/* Both layouts have no padding. The host must be little-endian. */
struct event { int64_t t; float x, y; };
struct packet { char tag[4]; uint32_t count; uint64_t index; struct event events[10]; };

static float near(float middle) { return middle + 4 * (drand48() + drand48() + drand48() - 1.5); }

int main(int argc, char **argv) {
    if (argc != 2) return 2;
    struct sockaddr_in to = {.sin_family = AF_INET, .sin_port = htons(atoi(argv[1]))};
    inet_pton(AF_INET, "127.0.0.1", &to.sin_addr);
    int link = socket(AF_INET, SOCK_DGRAM, 0);
    for (struct packet p = {"PLE1", 10, 0, {{0}}}; ; p.index += p.count, usleep(2000)) {
        struct timespec now;
        clock_gettime(CLOCK_MONOTONIC, &now);
        int64_t t = now.tv_sec * 1000000000LL + now.tv_nsec;
        for (uint32_t i = 0; i < p.count; i++) /* put your detector's events here */
            p.events[i] = (struct event){t - (p.count - i) * 200000LL, near(20), near(40)};
        sendto(link, &p, 16 + 16 * p.count, 0, (struct sockaddr *)&to, sizeof to);
    }
}
