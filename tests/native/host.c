/* Stands in for Python on another system. It follows the lines of plan.txt, which foreign.py writes:
   they lay out memory, load libraries, call `repeat` and save the memory again. Each of the first
   five kinds of line makes an address, to which later lines refer by its number. */

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#ifdef _WIN32
#include <windows.h>
static void *look_up(char *file, char *name) { return GetProcAddress(LoadLibraryA(file), name); }
#else
#include <dlfcn.h>
static void *look_up(char *file, char *name) {
  dlopen("libm.so.6", RTLD_NOW | RTLD_GLOBAL); /* Python has it loaded too. */
  void *library = dlopen(file, RTLD_NOW);
  return library ? dlsym(library, name) : 0;
}
#endif

typedef void (*Chunk)(void *w, void *io, void *links, void *at, int64_t chunk);
typedef void (*Parallel)(Chunk, void *w, void *io, void *links, void *at, int64_t chunks);
typedef int (*Repeat)(void *entry, void *w, void *io, void *links, int64_t size, void *strides,
                      int64_t first, int64_t end);

static FILE *plan;
static void *addresses[4096];

static void fail(const char *reason) { fprintf(stderr, "%s\n", reason), exit(1); }
static void absent(void) { fail("the program called Python or BLAS, which are not here"); }
static void word(char *text) { if (fscanf(plan, "%255s", text) != 1) fail("the plan ends early"); }
static int64_t number(void) { char text[256]; return word(text), atoll(text); }
static void *address(void) { return addresses[number()]; }

/* The pool is watched, to show that its threads do work. The caller waits until one has. */
static Parallel pool;
static Chunk chunk_of_job;
static _Thread_local int is_caller;
static _Atomic int was_helped;

static void watched_chunk(void *w, void *io, void *links, void *at, int64_t chunk) {
  if (!is_caller) was_helped = 1;
  for (time_t start = time(0); !was_helped;)
    if (time(0) > start + 30) fail("no thread took a chunk");
  chunk_of_job(w, io, links, at, chunk);
}

static void watched_pool(Chunk run, void *w, void *io, void *links, void *at, int64_t chunks) {
  chunk_of_job = run;
  pool(watched_chunk, w, io, links, at, chunks);
}

static void *transfer(void *memory, const char *mode) {
  char name[256];
  word(name);
  size_t size = number();
  FILE *file = fopen(name, mode);
  if (!memory) memory = (void *)(((uintptr_t)malloc(size + 64) + 63) & ~(uintptr_t)63);
  if (!file || (*mode == 'r' ? fread(memory, 1, size, file) : fwrite(memory, 1, size, file)) < size)
    fail(name);
  fclose(file);
  return memory;
}

int main(void) {
  char kind[256], file[256], name[256];
  void **next = addresses;
  is_caller = 1, plan = fopen("plan.txt", "r");
  while (fscanf(plan, "%255s", kind) == 1) {
    if (!strcmp(kind, "memory")) {
      *next++ = transfer(0, "rb");
    } else if (!strcmp(kind, "symbol")) {
      word(file), word(name);
      if (!(*next++ = look_up(file, name))) fail(name);
    } else if (!strcmp(kind, "table")) {
      int64_t size = number();
      void **table = *next++ = calloc(size + 1, sizeof(void *));
      while (size--) *table++ = address();
    } else if (!strcmp(kind, "pool")) {
      ((void (*)(int64_t))address())(3);
      pool = address(), *next++ = watched_pool;
    } else if (!strcmp(kind, "absent")) {
      *next++ = absent;
    } else if (!strcmp(kind, "repeat")) {
      Repeat repeat = address();
      void *entry = address(), *w = address(), *io = address(), *links = address();
      int64_t size = number();
      void *strides = address();
      int64_t count = number();
      if (repeat(entry, w, io, links, size, strides, 0, count)) fail("the program failed");
    } else {
      transfer(address(), "wb");
    }
  }
  puts(was_helped ? "threads helped" : "one thread");
  return 0;
}
