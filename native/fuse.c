// The system calls behind src/protocols/fuse, which knows the protocol and makes every decision.
#include "addon.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>
#include <uv.h>

#define MOST_DESCRIPTORS 2

// Anything but a Uint8Array reads as no bytes.
static struct iovec bytes_of(napi_env env, napi_value value) {
  napi_typedarray_type type;
  struct iovec bytes;
  napi_status status = napi_get_typedarray_info(env, value, &type, &bytes.iov_len, &bytes.iov_base, NULL, NULL);
  return status == napi_ok && type == napi_uint8_array ? bytes : (struct iovec){0};
}

napi_value fuse_read(napi_env env, napi_callback_info info) {
  ARGUMENTS(2);
  struct iovec into = bytes_of(env, argv[1]);
  ssize_t count = read(from_number(env, argv[0]), into.iov_base, into.iov_len);
  return to_number(env, count < 0 ? -errno : count);
}

napi_value fuse_write(napi_env env, napi_callback_info info) {
  ARGUMENTS(3);
  struct iovec parts[] = {bytes_of(env, argv[1]), bytes_of(env, argv[2])};
  ssize_t count = writev(from_number(env, argv[0]), parts, 2);
  return to_number(env, count < 0 ? -errno : count);
}

napi_value create_shared_memory(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  int fd = memfd_create("thermocline-requests", MFD_CLOEXEC);
  if (fd < 0) return throw_errno(env, "memfd_create", errno);
  int error = posix_fallocate(fd, 0, from_number(env, argv[0]));
  if (!error) return to_number(env, fd);
  close(fd);
  return throw_errno(env, "fallocate", error);
}

static void unmap(napi_env env, void *address, void *bytes) {
  (void)env;
  munmap(address, (size_t)bytes);
}

// The pages are mapped at once. If the kernel had to fault one in while it copied a request for a process that was
// being killed, it would fail that request.
napi_value map_shared_memory(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  int fd = from_number(env, argv[0]);
  struct stat status;
  if (fstat(fd, &status) < 0) return throw_errno(env, "fstat", errno);
  size_t bytes = status.st_size;
  void *address = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, fd, 0);
  if (address == MAP_FAILED) return throw_errno(env, "mmap", errno);
  // This takes CAP_IPC_LOCK or a high RLIMIT_MEMLOCK, and matters only on a host with swap.
  mlock(address, bytes);
  napi_value memory;
  if (napi_create_external_arraybuffer(env, address, bytes, unmap, (void *)bytes, &memory) == napi_ok) return memory;
  munmap(address, bytes);
  return throw_errno(env, "mapSharedMemory", ENOMEM);
}

napi_value receive_descriptors(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  char byte;
  union {
    struct cmsghdr header;
    char room[CMSG_SPACE(MOST_DESCRIPTORS * sizeof(int))];
  } control;
  struct iovec into = {&byte, 1};
  struct msghdr message = {.msg_iov = &into, .msg_iovlen = 1, .msg_control = &control, .msg_controllen = sizeof control};
  if (recvmsg(from_number(env, argv[0]), &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC) < 0) {
    return errno == EAGAIN ? NULL : throw_errno(env, "recvmsg", errno);
  }
  struct cmsghdr *header = CMSG_FIRSTHDR(&message);
  size_t count = header && header->cmsg_type == SCM_RIGHTS ? (header->cmsg_len - CMSG_LEN(0)) / sizeof(int) : 0;
  napi_value descriptors = NULL;
  napi_create_array(env, &descriptors);
  for (size_t index = 0; index < count; index++) {
    int fd;
    memcpy(&fd, CMSG_DATA(header) + index * sizeof fd, sizeof fd);
    napi_set_element(env, descriptors, index, to_number(env, fd));
  }
  return descriptors;
}

typedef struct {
  uv_poll_t poll;
  bool closing;
  napi_env env;
  napi_ref callback;
  napi_async_context async_context;
  napi_async_cleanup_hook_handle cleanup_hook;
} watcher;

// An error needs no case of its own: the read that follows reports it.
static void on_readable(uv_poll_t *poll, int status, int events) {
  (void)status, (void)events;
  watcher *w = poll->data;
  call_with_count(w->env, w->async_context, w->callback, 0);
}

static void on_closed(uv_handle_t *handle) {
  watcher *w = handle->data;
  napi_async_destroy(w->env, w->async_context);
  napi_delete_reference(w->env, w->callback);
  napi_remove_async_cleanup_hook(w->cleanup_hook);
  free(w);
}

static void shut_down(napi_async_cleanup_hook_handle hook, void *argument) {
  (void)hook;
  watcher *w = argument;
  if (!w->closing) uv_close((uv_handle_t *)&w->poll, on_closed);
  w->closing = true;
}

napi_value watcher_open(napi_env env, napi_callback_info info) {
  ARGUMENTS(2);
  watcher *w = calloc(1, sizeof *w);
  if (!w) return throw_errno(env, "calloc", ENOMEM);
  uv_loop_t *loop;
  napi_get_uv_event_loop(env, &loop);
  int error = uv_poll_init(loop, &w->poll, from_number(env, argv[0]));
  if (error) {
    free(w);
    return throw_errno(env, "uv_poll_init", -error);
  }
  w->env = env;
  w->poll.data = w;
  napi_value name, handle;
  napi_create_reference(env, argv[1], 1, &w->callback);
  napi_create_string_utf8(env, "thermocline:fuse", NAPI_AUTO_LENGTH, &name);
  napi_async_init(env, argv[1], name, &w->async_context);
  napi_add_async_cleanup_hook(env, shut_down, w, &w->cleanup_hook);
  napi_create_external(env, w, NULL, NULL, &handle);
  return handle;
}

napi_value watcher_enable(napi_env env, napi_callback_info info) {
  ARGUMENTS(2);
  watcher *w;
  if (napi_get_value_external(env, argv[0], (void **)&w) != napi_ok) return throw_errno(env, "enableWatcher", EINVAL);
  if (from_boolean(env, argv[1])) uv_poll_start(&w->poll, UV_READABLE, on_readable);
  else uv_poll_stop(&w->poll);
  return NULL;
}

napi_value watcher_close(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  watcher *w;
  if (napi_get_value_external(env, argv[0], (void **)&w) != napi_ok) return throw_errno(env, "closeWatcher", EINVAL);
  shut_down(NULL, w);
  return NULL;
}
