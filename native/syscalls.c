#include "addon.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/loop.h>
#include <linux/netlink.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#ifndef PR_SET_IO_FLUSHER
#define PR_SET_IO_FLUSHER 57
#endif

#define EXTENTS_PER_CALL 256

napi_value try_lock(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  if (flock(from_number(env, argv[0]), LOCK_EX | LOCK_NB) == 0) return to_boolean(env, true);
  return errno == EWOULDBLOCK ? to_boolean(env, false) : throw_errno(env, "flock", errno);
}

static atomic_int unmarked_pool_threads;

// Each job keeps its thread until the others have one too, or for a second, so that no thread takes two.
static void mark_pool_thread(napi_env env, void *work) {
  (void)env, (void)work;
  prctl(PR_SET_IO_FLUSHER, 1L, 0L, 0L, 0L);
  unmarked_pool_threads--;
  for (int waited_ms = 0; unmarked_pool_threads > 0 && waited_ms < 1000; waited_ms++) usleep(1000);
}

static void free_work(napi_env env, napi_status status, void *work) {
  (void)status;
  napi_delete_async_work(env, *(napi_async_work *)work);
  free(work);
}

// The mark is a thread's own, and Node starts the threads of its file operations before any script runs.
static void mark_pool_threads(napi_env env) {
  const char *size = getenv("UV_THREADPOOL_SIZE");
  int threads = size && atoi(size) > 0 ? atoi(size) : 4;
  napi_value name;
  napi_create_string_utf8(env, "setIoFlusher", NAPI_AUTO_LENGTH, &name);
  unmarked_pool_threads += threads;
  for (int each = 0; each < threads; each++) {
    napi_async_work *work = malloc(sizeof *work);
    if (!work || napi_create_async_work(env, NULL, name, mark_pool_thread, free_work, work, work) != napi_ok) {
      free(work);
      return;
    }
    napi_queue_async_work(env, *work);
  }
}

napi_value set_io_flusher(napi_env env, napi_callback_info info) {
  (void)info;
  mark_pool_threads(env);
  return to_boolean(env, prctl(PR_SET_IO_FLUSHER, 1L, 0L, 0L, 0L) == 0);
}

napi_value block_device_bytes(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  uint64_t bytes;
  if (ioctl(from_number(env, argv[0]), BLKGETSIZE64, &bytes) < 0) return throw_errno(env, "BLKGETSIZE64", errno);
  return to_number(env, bytes);
}

napi_value set_loop_size(napi_env env, napi_callback_info info) {
  ARGUMENTS(2);
  int fd = from_number(env, argv[0]);
  struct loop_info64 status;
  if (ioctl(fd, LOOP_GET_STATUS64, &status) < 0) return throw_errno(env, "LOOP_GET_STATUS64", errno);
  status.lo_offset = 0;
  status.lo_flags |= LO_FLAGS_PARTSCAN;
  status.lo_sizelimit = from_number(env, argv[1]);
  return ioctl(fd, LOOP_SET_STATUS64, &status) < 0 ? throw_errno(env, "LOOP_SET_STATUS64", errno) : NULL;
}

napi_value zero_block_device(napi_env env, napi_callback_info info) {
  ARGUMENTS(2);
  uint64_t range[] = {0, from_number(env, argv[1])};
  return ioctl(from_number(env, argv[0]), BLKZEROOUT, range) < 0 ? throw_errno(env, "BLKZEROOUT", errno) : NULL;
}

napi_value sector_bytes(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  int fd = from_number(env, argv[0]), bytes = 0;
  struct stat status;
  if (fstat(fd, &status) < 0) return throw_errno(env, "fstat", errno);
  if (S_ISBLK(status.st_mode) && ioctl(fd, BLKSSZGET, &bytes) < 0) return throw_errno(env, "BLKSSZGET", errno);
#ifdef STATX_DIOALIGN
  struct statx extended;
  if (!bytes && statx(fd, "", AT_EMPTY_PATH, STATX_DIOALIGN, &extended) == 0 && extended.stx_mask & STATX_DIOALIGN) {
    bytes = extended.stx_dio_offset_align;
  }
#endif
  return to_number(env, bytes);
}

napi_value allocate(napi_env env, napi_callback_info info) {
  ARGUMENTS(2);
  if (fallocate(from_number(env, argv[0]), 0, 0, from_number(env, argv[1])) == 0) return to_boolean(env, true);
  return errno == EOPNOTSUPP ? to_boolean(env, false) : throw_errno(env, "fallocate", errno);
}

napi_value prefer_huge_pages(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  void *data;
  size_t bytes;
  if (napi_get_arraybuffer_info(env, argv[0], &data, &bytes) != napi_ok) return throw_errno(env, "madvise", EINVAL);
  uintptr_t page_mask = sysconf(_SC_PAGESIZE) - 1;
  uintptr_t start = ((uintptr_t)data + page_mask) & ~page_mask, end = ((uintptr_t)data + bytes) & ~page_mask;
  return to_boolean(env, start < end && madvise((void *)start, end - start, MADV_HUGEPAGE) == 0);
}

napi_value open_generic_netlink(napi_env env, napi_callback_info info) {
  (void)info;
  int fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_GENERIC);
  return fd < 0 ? throw_errno(env, "socket", errno) : to_number(env, fd);
}

napi_value set_send_buffer(napi_env env, napi_callback_info info) {
  ARGUMENTS(2);
  int bytes = from_number(env, argv[1]);
  return to_boolean(env, setsockopt(from_number(env, argv[0]), SOL_SOCKET, SO_SNDBUF, &bytes, sizeof bytes) == 0);
}

static napi_value to_extent(napi_env env, const struct fiemap_extent *extent, uint32_t more_flags) {
  napi_value object = NULL;
  napi_create_object(env, &object);
  napi_set_named_property(env, object, "logicalBytes", to_number(env, extent->fe_logical));
  napi_set_named_property(env, object, "physicalBytes", to_number(env, extent->fe_physical));
  napi_set_named_property(env, object, "lengthBytes", to_number(env, extent->fe_length));
  napi_set_named_property(env, object, "flags", to_number(env, extent->fe_flags | more_flags));
  return object;
}

napi_value file_extents(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  int fd = from_number(env, argv[0]);
  union {
    struct fiemap map;
    char room[sizeof(struct fiemap) + EXTENTS_PER_CALL * sizeof(struct fiemap_extent)];
  } query = {0};
  // ext4 does not mark the extents of a file under fscrypt itself.
  int attributes = 0;
  bool is_encrypted = ioctl(fd, FS_IOC_GETFLAGS, &attributes) == 0 && attributes & FS_ENCRYPT_FL;
  uint32_t more_flags = is_encrypted ? FIEMAP_EXTENT_DATA_ENCRYPTED : 0;
  napi_value extents = NULL;
  napi_create_array(env, &extents);
  uint32_t count = 0;
  for (uint64_t start = 0;;) {
    query.map = (struct fiemap){
        .fm_start = start, .fm_length = FIEMAP_MAX_OFFSET - start, .fm_extent_count = EXTENTS_PER_CALL};
    if (ioctl(fd, FS_IOC_FIEMAP, &query.map) < 0) return throw_errno(env, "FIEMAP", errno);
    if (query.map.fm_mapped_extents == 0) return extents;
    for (uint32_t index = 0; index < query.map.fm_mapped_extents; index++) {
      const struct fiemap_extent *extent = &query.map.fm_extents[index];
      napi_set_element(env, extents, count++, to_extent(env, extent, more_flags));
      if (extent->fe_flags & FIEMAP_EXTENT_LAST) return extents;
      start = extent->fe_logical + extent->fe_length;
    }
  }
}
