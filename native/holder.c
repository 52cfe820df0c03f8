// Keeps a FUSE connection open while no daemon is running, and hands it to each daemon that starts.
//
//   thermocline-holder FOLDER SOCKET SECONDS
//
// Descriptor 3 is /dev/fuse, and 4 is the request table (src/protocols/fuse/request-table.ts). The holder reads
// neither, so it outlives upgrades of the daemon. When it has had no daemon for SECONDS it exits, and the kernel then
// fails the device's I/O instead of holding it for ever.
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

#define FUSE_FD 3
#define TABLE_FD 4
#define FIRST_DAEMON_SECONDS 30
#define RETRY_MICROSECONDS 20000
#define RETRY_AFTER_REFUSAL_MICROSECONDS 250000

static double now_seconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec + now.tv_nsec / 1e9;
}

// This does not wait on /dev/fuse, because every request would then wake the holder.
static bool has_ended(void) {
  struct pollfd fuse = {.fd = FUSE_FD};
  return poll(&fuse, 1, 0) > 0;
}

// The folder may be too long for a socket's address. It is not kept as the working folder, which would keep it busy.
static int connect_to_daemon(const char *folder, const char *name) {
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  snprintf(address.sun_path, sizeof address.sun_path, "%s", name);
  int daemon = socket(AF_UNIX, SOCK_STREAM, 0);
  bool connected = daemon >= 0 && chdir(folder) == 0 && connect(daemon, (void *)&address, sizeof address) == 0;
  if (chdir("/") == 0 && connected) return daemon;
  close(daemon);
  return -1;
}

static bool send_descriptors(int daemon) {
  const int descriptors[] = {FUSE_FD, TABLE_FD};
  union {
    struct cmsghdr header;
    char room[CMSG_SPACE(sizeof descriptors)];
  } control = {.header = {.cmsg_len = CMSG_LEN(sizeof descriptors), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS}};
  memcpy(CMSG_DATA(&control.header), descriptors, sizeof descriptors);
  struct iovec byte = {"+", 1};
  struct msghdr message = {.msg_iov = &byte, .msg_iovlen = 1, .msg_control = &control, .msg_controllen = sizeof control};
  return sendmsg(daemon, &message, MSG_NOSIGNAL) == 1;
}

// Returns when the daemon hangs up. A daemon that takes the connection says so with one byte.
static bool was_served_by(int daemon) {
  bool served = false;
  for (char byte;;) {
    ssize_t count = read(daemon, &byte, 1);
    if (count > 0) served = true;
    else if (count == 0 || errno != EINTR) return served;
  }
}

// Both need privileges that a container may lack, and the holder works without them.
static void resist_memory_pressure(void) {
  mlockall(MCL_CURRENT | MCL_FUTURE);
  FILE *score = fopen("/proc/self/oom_score_adj", "w");
  if (!score) return;
  fputs("-1000", score);
  fclose(score);
}

int main(int argc, char **argv) {
  if (argc != 4 || fcntl(FUSE_FD, F_GETFD) < 0 || fcntl(TABLE_FD, F_GETFD) < 0) {
    fputs("This program is started by `thermocline attach`.\n", stderr);
    return 2;
  }
  resist_memory_pressure();
  for (double deadline = now_seconds() + FIRST_DAEMON_SECONDS; !has_ended();) {
    if (now_seconds() >= deadline) return 1;
    int daemon = connect_to_daemon(argv[1], argv[2]);
    if (daemon < 0) {
      usleep(RETRY_MICROSECONDS);
      continue;
    }
    bool served = send_descriptors(daemon) && was_served_by(daemon);
    close(daemon);
    if (served) deadline = now_seconds() + atof(argv[3]);
    usleep(served ? RETRY_MICROSECONDS : RETRY_AFTER_REFUSAL_MICROSECONDS);
  }
  return 0;
}
