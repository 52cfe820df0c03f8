// relay SOCKET FILE: mounts FUSE over FILE, creates FILE.ready, and passes messages to and from serve.c in the guest.
// NBD would need a server and TCP in the guest, which are slow under emulation.
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

// A guest that is silent for twice this long is given up, so that everything can still be unmounted.
#define PATIENCE_SECONDS 60
#define MESSAGE_BYTES (1 << 20)

static int fuse, guest;
static atomic_long asked, answered;

static void *pass_requests(void *unused) {
  static _Alignas(8) char message[MESSAGE_BYTES];
  for (;;) {
    ssize_t bytes = read(fuse, message, sizeof message);
    if (bytes < 0) err(1, "reading from FUSE");
    uint32_t opcode = ((struct fuse_in_header *)message)->opcode;
    if (opcode == FUSE_FORGET || opcode == FUSE_BATCH_FORGET || opcode == FUSE_INTERRUPT) continue;
    asked++;
    if (write(guest, message, bytes) != bytes) err(1, "writing to the guest");
  }
  return unused;
}

static void pass_replies(void) {
  static char replies[2 * MESSAGE_BYTES];
  size_t held = 0;
  for (int silences = 0; silences < 2;) {
    ssize_t bytes = read(guest, replies + held, sizeof replies - held);
    if (bytes < 0 && (errno == EAGAIN || errno == EINTR)) {
      silences += asked > answered;
      continue;
    }
    if (bytes <= 0) errx(1, "the guest has gone");
    silences = 0;
    held += bytes;
    char *next = replies;
    for (struct fuse_out_header header; held >= sizeof header; next += header.len, held -= header.len) {
      memcpy(&header, next, sizeof header);
      if (held < header.len) break;
      if (write(fuse, next, header.len) < 0) err(1, "writing to FUSE");
      answered++;
    }
    if (next != replies) memmove(replies, next, held);
  }
  errx(1, "the guest does not answer");
}

int main(int argc, char **argv) {
  if (argc != 3) errx(1, "usage: relay SOCKET FILE");
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  strncpy(address.sun_path, argv[1], sizeof address.sun_path - 1);
  guest = socket(AF_UNIX, SOCK_STREAM, 0);
  if (connect(guest, (struct sockaddr *)&address, sizeof address)) err(1, "%s", argv[1]);
  setsockopt(guest, SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){.tv_sec = PATIENCE_SECONDS}, sizeof(struct timeval));

  char text[4096];
  if ((fuse = open("/dev/fuse", O_RDWR)) < 0) err(1, "/dev/fuse");
  snprintf(text, sizeof text, "fd=%d,rootmode=100000,user_id=0,group_id=0", fuse);
  if (mount("race", argv[2], "fuse", MS_NOATIME, text)) err(1, "mounting %s", argv[2]);
  pthread_t thread;
  if (pthread_create(&thread, NULL, pass_requests, NULL)) errx(1, "no thread");
  snprintf(text, sizeof text, "%s.ready", argv[2]);
  close(creat(text, 0600));
  pass_replies();
}
