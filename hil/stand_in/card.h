/* A stand-in for NI's C library, wired to the pins of `rtctl plant`. It keeps the rules that we know a card to
 * keep. It proves what rtctl and the nidaqmx package do, never what NI's driver does.
 *
 * STAND_IN_PINS      the plant's pins
 * STAND_IN_FOLDER    for reservations, and for "calls", a list of all calls but the per-tick ones
 * STAND_IN_MODEL     pcie (the default), usb (no hardware timing, no watchdog, slow, 0 to 5 V out), or none
 * STAND_IN_FAIL      "StartTask=-50152": a call that always fails
 * STAND_IN_IO_ERROR  what the plant's io_error stands for: read (the default), clock, clock_and_write, unplug
 * STAND_IN_LOOP_BACK set if the output is wired to the input
 */
#include <stdint.h>

#include "pins.h" /* generated from rtctl_sim.pins */

#define TIMEBASE 100e6
#define SINGLE_POINT 12522
#define POLL 12524

enum kind { EMPTY, AI, AO, LINE, WATCHDOG };

struct task {
    int used, running, reservation, clocked, from_ai_clock, warns, read_mode, wait_mode;
    enum kind kind;
    char channel[64];
    double low, high, rate;
    int64_t timeout_ns, waits, last_edge, read_edge, write_edge;
};

#define INTERNAL __attribute__((visibility("hidden")))

INTERNAL struct pins *pins(void);
INTERNAL int64_t now(void);
INTERNAL void sleep_until(int64_t time_ns);
INTERNAL void put(int64_t time_ns, double volts);
INTERNAL int setting_is(const char *name, const char *value);
INTERNAL int is_usb(void);
INTERNAL int io_error_is(const char *mode);
INTERNAL int32_t refusal(const char *call);
INTERNAL int32_t enter(const char *call, const struct task *task);
INTERNAL int valid(const struct task *task);
INTERNAL int32_t start(struct task *task);
INTERNAL void start_clock(const struct task *task);
INTERNAL void stop_clock(const struct task *task);
INTERNAL int32_t give_text(const char *text, char *buffer, uint32_t size);

#define ENTER(task)                                  \
    do {                                             \
        int32_t refused = enter(__func__ + 5, task); \
        if (refused) return refused;                 \
    } while (0)
#define ENTER_TASK(task)                  \
    do {                                  \
        if (!valid(task)) return -200088; \
        ENTER(task);                      \
    } while (0)
