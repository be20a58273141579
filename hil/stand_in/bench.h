/* What every stand-in has: the plant's pins, the bench's clock, the wires, and errors on demand. */
#include <stdint.h>

#include "pins.h" /* generated from rtctl_sim.pins */

#ifdef _WIN32
#define INTERNAL
#else
#define INTERNAL __attribute__((visibility("hidden")))
#endif

#define DEVICE setting("STAND_IN_DEVICE")

struct wire {
    int connected, of_axis, index;
    double factor;
};

/* From system.c. */
INTERNAL const char *setting(const char *name); /* an environment variable, or NULL */
INTERNAL int64_t monotonic_ns(void);
INTERNAL void *map_file(const char *path);
INTERNAL void give_turn(int64_t *semaphore);
INTERNAL void await_turn(int64_t *semaphore); /* it may return without the turn */
INTERNAL int open_locked(const char *path);   /* -1 if another has it open */
INTERNAL void run_listing_thread(void);       /* which notes its scheduling among the calls */

INTERNAL struct pins *pins(void);
INTERNAL int64_t now(void);
INTERNAL void sleep_until(int64_t time_ns);
INTERNAL void spend(const char *microseconds_setting);
INTERNAL int setting_is(const char *name, const char *value);
INTERNAL double setting_or(const char *name, double otherwise);
INTERNAL void note(const char *file, const char *format, ...);
INTERNAL int io_error_is(const char *mode);
INTERNAL int32_t failure_of(const char *call);
INTERNAL void abort_in(const char *call);
INTERNAL extern int64_t slept_ns;

INTERNAL struct wire wire_of(const char *kind, int number);
INTERNAL double sensed(struct wire wire);
INTERNAL double driven(struct wire wire);
INTERNAL int level_on(struct wire wire);
INTERNAL int64_t counts_on(struct wire wire);
INTERNAL void put(int64_t time_ns, int count, const struct wire *wires, const double *values);
INTERNAL void put_level(struct wire wire, int level);
INTERNAL void drop_pending(void);

/* Each stand-in has its own: it is told before time passes. */
INTERNAL void watch_until(int64_t time_ns);
