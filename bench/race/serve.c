// serve PORT DEVICE...: in the guest, answers the FUSE messages of relay.c for one file, which is a block device.
// Several DEVICEs are ways to the same disk. I/O is direct, so the guest's memory caches nothing, and on one thread,
// because switching is what costs most under emulation.
#define _GNU_SOURCE
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/aio_abi.h>
#include <linux/fuse.h>
#include <poll.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { PAGE = 4096, MOST_BYTES = 512 << 10, IN_FLIGHT = 128, SLOTS = IN_FLIGHT + 16, MOST_DEVICES = 16 };

// The reply's header lies just before its data, so that both go in one write.
static struct slot {
  _Alignas(PAGE) struct iocb iocb;
  int device;
  char gap[PAGE - sizeof(struct iocb) - sizeof(int) - sizeof(struct fuse_out_header)];
  struct fuse_out_header header;
  char data[MOST_BYTES];
} slots[SLOTS], *spare[SLOTS];

static int spares, port, finished, devices, fds[MOST_DEVICES], in_flight[MOST_DEVICES];
static aio_context_t context;

// Sends the first `bytes` of the slot's data, or `body` if there is one, and frees the slot.
static void reply(struct slot *slot, int error, const void *body, size_t bytes) {
  if (body) memcpy(slot->data, body, bytes);
  slot->header.error = -error;
  slot->header.len = sizeof slot->header + bytes;
  for (char *next = (char *)&slot->header, *end = slot->data + bytes; next < end;) {
    ssize_t sent = write(port, next, end - next);
    if (sent < 0) err(1, "writing to the host");
    next += sent;
  }
  spare[spares++] = slot;
}

static void submit(struct slot *slot, int opcode, uint64_t offset, uint32_t bytes) {
  slot->device = 0;
  for (int device = 1; device < devices; device++) {
    if (in_flight[device] < in_flight[slot->device]) slot->device = device;
  }
  in_flight[slot->device]++;
  slot->iocb = (struct iocb){.aio_data = slot - slots, .aio_lio_opcode = opcode, .aio_fildes = fds[slot->device],
                             .aio_buf = bytes ? (uintptr_t)slot->data : 0, .aio_nbytes = bytes, .aio_offset = offset,
                             .aio_flags = IOCB_FLAG_RESFD, .aio_resfd = finished};
  if (syscall(SYS_io_submit, context, 1, &(struct iocb *){&slot->iocb}) != 1) err(1, "io_submit");
}

static void handle(const struct fuse_in_header *request) {
  if (spares == 0) errx(1, "too many requests");
  struct slot *slot = spare[--spares];
  slot->header.unique = request->unique;
  // A read's fields are laid out as a write's.
  const struct fuse_write_in *range = (const void *)(request + 1);
  if (request->opcode == FUSE_READ) {
    submit(slot, IOCB_CMD_PREAD, range->offset, range->size);
  } else if (request->opcode == FUSE_WRITE) {
    memcpy(slot->data, range + 1, range->size);
    submit(slot, IOCB_CMD_PWRITE, range->offset, range->size);
  } else if (request->opcode == FUSE_FSYNC) {
    submit(slot, IOCB_CMD_FDSYNC, 0, 0);
  } else if (request->opcode == FUSE_INIT) {
    struct fuse_init_out init = {.major = 7, .minor = 31, .max_write = MOST_BYTES, .max_pages = MOST_BYTES / PAGE,
                                 .max_background = IN_FLIGHT, .congestion_threshold = IN_FLIGHT,
                                 .flags = FUSE_ASYNC_READ | FUSE_BIG_WRITES | FUSE_ASYNC_DIO | FUSE_MAX_PAGES};
    reply(slot, 0, &init, sizeof init);
  } else if (request->opcode == FUSE_GETATTR) {
    struct fuse_attr file = {.ino = 1, .size = lseek(fds[0], 0, SEEK_END), .mode = S_IFREG | 0600, .nlink = 1};
    reply(slot, 0, &(struct fuse_attr_out){.attr_valid = 86400, .attr = file}, sizeof(struct fuse_attr_out));
  } else if (request->opcode == FUSE_OPEN) {
    reply(slot, 0, &(struct fuse_open_out){0}, sizeof(struct fuse_open_out));
  } else {
    reply(slot, ENOSYS, NULL, 0);
  }
}

// Reads until no request is left in part.
static void receive(void) {
  static _Alignas(8) char input[2 * MOST_BYTES];
  const struct fuse_in_header *request = (const void *)input;
  size_t held = 0;
  do {
    ssize_t bytes = read(port, input + held, sizeof input - held);
    if (bytes <= 0) errx(0, "the host has gone");
    for (held += bytes; held >= sizeof *request && held >= request->len;) {
      handle(request);
      held -= request->len;
      memmove(input, input + request->len, held);
    }
  } while (held > 0);
}

static void reap(void) {
  static struct io_event events[SLOTS];
  eventfd_t count;
  eventfd_read(finished, &count);
  long reaped = syscall(SYS_io_getevents, context, count, count, events, NULL);
  if (reaped < 0) err(1, "io_getevents");
  for (struct io_event *event = events; event < events + reaped; event++) {
    struct slot *slot = &slots[event->data];
    uint32_t bytes = slot->iocb.aio_nbytes;
    in_flight[slot->device]--;
    if (event->res != bytes) reply(slot, EIO, NULL, 0);
    else if (slot->iocb.aio_lio_opcode != IOCB_CMD_PWRITE) reply(slot, 0, NULL, bytes);
    else reply(slot, 0, &(struct fuse_write_out){.size = bytes}, sizeof(struct fuse_write_out));
  }
}

int main(int argc, char **argv) {
  if (argc < 3 || argc - 2 > MOST_DEVICES) errx(1, "usage: serve PORT DEVICE...");
  if ((port = open(argv[1], O_RDWR)) < 0) err(1, "%s", argv[1]);
  for (; devices < argc - 2; devices++) {
    if ((fds[devices] = open(argv[2 + devices], O_RDWR | O_DIRECT)) < 0) err(1, "%s", argv[2 + devices]);
  }
  for (; spares < SLOTS; spares++) spare[spares] = &slots[spares];
  if (daemon(1, 1) || syscall(SYS_io_setup, SLOTS, &context)) err(1, "starting");
  finished = eventfd(0, 0);
  for (;;) {
    struct pollfd waits[] = {{.fd = port, .events = POLLIN}, {.fd = finished, .events = POLLIN}};
    poll(waits, 2, -1);
    if (waits[1].revents) reap();
    if (waits[0].revents) receive();
  }
}
