/* A stand-in for NI's C library, wired to the pins of `rtctl plant`. It keeps the rules that we know a card to
 * keep. It proves what rtctl and the nidaqmx package do, never what NI's driver does.
 *
 * Each setting is an environment variable, STAND_IN_ and its name. The first value is the default.
 *
 * The bench:
 * DEVICE        the card's name
 * PINS          the plant's pins
 * FOLDER        for reservations, and for "calls", a list of all calls but the per-tick ones
 * WIRING        which terminal goes to which axis or channel: see wiring.c
 * ENABLE        the number of a wired line that a watchdog's expiry takes from the plant. An unwired one always is
 * LOOP_BACK     set if each output is wired to the input of its number
 * OPEN_INPUT    what the plant's cable_pulled reads: rail, grounded (by a resistor), floating (near its last value)
 * INPUT_OHMS    that resistor. A scan then reads a part of the input before it, which dies away as the input settles
 * PULL_DOWN     ohms from each line to ground. Against the card's own pull-up they set the volts of an undriven line
 * AMPLIFIER_ZERO  the volts on an axis's output at which its amplifier puts out nothing: 0, or a number
 * GLITCHES      the width in seconds of spikes on counters and digital inputs, which each read meets unless filtered
 * IO_ERROR      what the plant's io_error stands for: read, clock, clock_and_write, unplug, counter, line_in,
 *               or one output: ao1, line2
 * STALLS_IN     the call in which the plant's loop_stall strikes: write, wait
 *
 * The card:
 * MODEL         pcie; m_series (no watchdog); usb (nor hardware timing; slow; 0 to 5 V out); none;
 *               usb6002 (as usb, but ±10 V out);
 *               cdaq (a chassis, with inputs on Mod1, outputs on Mod2 and lines on Mod3); pxi (the same, but clocked)
 * INPUT_BITS    16, or another number
 * OUTPUT_BITS   unset for an output without steps, or a number
 * COUNTER_BITS  32, or another number
 * COUNTS_FROM   what a counter reads at its start: 0, or a number
 * FAIL          "StartTask=-50152,LineLow=-50103": calls that always fail; "StartTask ao=..." for one kind of task
 * UNSUPPORTED   real-time settings that are taken, but refused when the task is verified: late, wait, read
 * PULL_UP       the card's own, in ohms, on each line: none, or a number
 * POWER_UP      "line0=high,line1=low": lines that come up driven; "fixed" for a card that has no such setting
 * ABORTS        a call that aborts the process, or "loading"
 *
 * What we do not know of NI's driver:
 * CALL_US       what a read, a write or a reset of the watchdog takes: 0, or microseconds
 * SLOW_EVERY    each read of this many takes SLOW_US more, as on USB
 * START_US      what starting the input takes after its clock has begun: 0, or microseconds
 * LOST_CLOCKS   after -209803 or -201027 the task: survives, ends
 * LOST_IN       the call that gives -201027 when a clocked counter has missed three clocks: read; wait (as well)
 * AFTER_MISS    the next read gives the sample that is: newest, stale
 * MIXED_WAITS   an interrupt wait beside a polled read is: refused, allowed
 * WATCHDOG      lenient (any action in any state); start_first (none before it is started); clear_first (no start
 *               while it is expired). The last two refuse a late reset, and clearing puts the line back high
 * AFTER_KILL    the watchdog of a killed process: stays_armed, is_disarmed (for the virtual clock only)
 * LINGERS       how many claims a killed process's reservation still refuses: 0, or a number
 * THREADS       set if starting a task creates a thread, which lists its policy and cores among the calls
 */
#include "bench.h"

#define MOST_CHANNELS 16
#define TIMEBASE 100e6
#define SINGLE_POINT 12522
#define POLL 12524
#define INTERRUPT 12523
#define SLEEP 12547
#define DIFFERENTIAL 10106
#define FASTEST_CONVERSION 250e3

enum kind { EMPTY, AI, AO, LINE, WATCHDOG, COUNTER, LINE_IN };

struct task {
    int used, running, reservation, clocked, from_ai_clock, warns, read_mode, wait_mode, ended;
    enum kind kind;
    int count, numbers[MOST_CHANNELS], expired_levels[MOST_CHANNELS];
    double low[MOST_CHANNELS], high[MOST_CHANNELS], last[MOST_CHANNELS], rate;
    int64_t timeout_ns, waits, last_edge, read_edge, write_edge, counts_at_start;
    int terminals[MOST_CHANNELS], filtered[2]; /* a counter's A and B, or a line */
    int set_late, set_wait, set_read;          /* real-time settings that are not at their defaults */
    double filter_widths[2], convert_rate;
    int32_t mistake; /* that only shows when the task is verified */
};

INTERNAL int is_usb(void);
INTERNAL int has_unipolar_outputs(void);
INTERNAL int is_model(const char *model);
INTERNAL int can_clock(void);
INTERNAL const char *device_with(enum kind kind);
INTERNAL int is_device(const char *name);
INTERNAL int32_t check(const char *call, const struct task *task, enum kind kind, const void *reserved);
INTERNAL int32_t start_watchdog(const struct task *task);
INTERNAL void stop_watchdog(const struct task *task);
INTERNAL int32_t reserve(struct task *task);
INTERNAL void release(struct task *task);
INTERNAL extern __thread char last_call[96];
INTERNAL int32_t refusal(const char *call);
INTERNAL int32_t enter(const char *call, const struct task *task);
INTERNAL int valid(const struct task *task);
INTERNAL int32_t commit(struct task *task);
INTERNAL int32_t await_sample(struct task *task, double timeout, int *stale);
INTERNAL int has_clocked_counter(void);
INTERNAL int32_t lose_clocks(struct task *task, int32_t status);
INTERNAL int64_t clocks_missed(const struct task *task);
INTERNAL void start_counter(struct task *task);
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
