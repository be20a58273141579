/* A stand-in for libcomedi and a card behind it, wired to the pins of `rtctl plant`. It has what the kernel's
 * comedi_test lacks: digital lines, a plant, a soft calibration, and failures. It keeps the rules of the library's and
 * the kernel's source: a list stops at the instruction that fails, a code above the maximum is refused, a line drives
 * its pin only as an output, and lines turn in groups.
 *
 * Settings, beside PINS, FOLDER, WIRING, AMPLIFIER_ZERO and LOOP_BACK of ../card.h:
 * DRIVER     the kernel's driver that it behaves as. With one, it has more ranges. cb_pcimdda lists only ±5 V for its
 *            outputs; on amplc_pci224 and amplc_pci230 a write sets the range of all; the lines of s626 start as
 *            outputs, and a change of direction writes the directions to the pins; ni_pcimio has 8 lines, which turn alone
 * JUMPER     "0,10": the outputs' true range, whatever range a write names
 * STEP_US    the virtual time that a list with a read lets pass first
 * SOFT       set if the converters are 4 % and 0.1 V off, as a calibration file with the word "valid" says.
 *            A second word in the file is the board that it was made for
 * CLEARS     set if turning any line clears every level, as on an 8255
 * FAIL       "open=13", "ao1=5", "line0=16": error numbers, for always
 * IO_ERROR   the terminal that the plant's io_error strikes, such as ai0
 */
#include <errno.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "../bench.h"

enum { AI, AO, CALIBRATION_LINES, LINES, SUBDEVICES };
#define MOST 65535
#define GROUP 8

struct insn { unsigned insn, n, *data, subdev, chanspec, unused[3]; };
struct list { unsigned n; struct insn *insns; };
struct range { double min, max; unsigned unit; };
struct polynomial { double coefficients[4], origin; unsigned order; };
struct device { unsigned outputs, levels, codes[4], written; };
struct calibration { const char *driver, *board; };

static struct range ranges[] = {{0, 20, 1}, {-10, 10, 0}, {-5, 5, 0}, {-1, 1, 1 << 8},
                                {0, 10, 0}, {-1, 1, 0}, {-200000 * 1e-6, 200000 * 1e-6, 0}}; /* as the library works it out */
static struct device card;
static struct calibration calibration;
static int error, open_count, lists;

static int is_driver(const char *name) { return setting_is("STAND_IN_DRIVER", name); }
static int lists_one_range(unsigned sub) { return sub == AO && is_driver("cb_pcimdda"); }
static struct range *range_of(unsigned sub, unsigned index) { return ranges + (lists_one_range(sub) ? 2 : index); }

void watch_until(int64_t time_ns) {}
static int fail(int number) { return error = number, -1; }

int32_t StandInOpenTasks(void) { return open_count; }
void StandInPowerUp(void) { card = (struct device){.outputs = is_driver("s626") ? 0xffffff : 0}, lists = 0; }
int32_t StandInDrivenLines(void) { return (int32_t)card.outputs; }
int32_t StandInLists(void) { return lists; }

struct device *comedi_open(const char *path) {
    if (failure_of("open") || strncmp(path, "/dev/", 5) || strcmp(path + 5, DEVICE)) return error = failure_of("open") ?: ENOENT, NULL;
    note("calls", "open\n");
    return open_count++, &card;
}

int comedi_close(struct device *it) { return open_count--, 0; }
int comedi_errno(void) { return error; }
const char *comedi_strerror(int number) { return strerror(number); }
const char *comedi_get_board_name(struct device *it) { return "stand-in"; } /* so no log can pass for hardware */
const char *comedi_get_driver_name(struct device *it) { return setting("STAND_IN_DRIVER") ?: "comedi_test"; }
int comedi_get_n_subdevices(struct device *it) { return SUBDEVICES; }
int comedi_get_subdevice_type(struct device *it, unsigned sub) { return sub < CALIBRATION_LINES ? sub + 1 : 5; }
int comedi_get_n_channels(struct device *it, unsigned sub) { return sub == AO ? 4 : sub != LINES ? 16 : is_driver("ni_pcimio") ? 8 : 24; }
unsigned comedi_get_maxdata(struct device *it, unsigned sub, unsigned chan) { return sub <= AO ? MOST : 1; }
int comedi_get_n_ranges(struct device *it, unsigned sub, unsigned chan) { return lists_one_range(sub) ? 1 : setting("STAND_IN_DRIVER") ? 7 : 4; }
struct range *comedi_get_range(struct device *it, unsigned sub, unsigned chan, unsigned range) { return range_of(sub, range); }

int comedi_get_subdevice_flags(struct device *it, unsigned sub) {
    int soft = setting("STAND_IN_SOFT") ? 0x2000 : 0;
    return sub == AI ? 0x500000 | soft : sub == AO ? 0x100000 | soft : sub == CALIBRATION_LINES ? 0x40000 : 0;
}

static int is_input(unsigned chan) {
    char wired[32];
    snprintf(wired, sizeof wired, "line%u=input", chan);
    return strstr(setting("STAND_IN_WIRING") ?: "", wired) != NULL;
}

static void drive_line(unsigned chan) {
    if (card.outputs >> chan & 1 && !is_input(chan)) put_level(wire_of("line", chan), card.levels >> chan & 1);
}

int comedi_dio_config(struct device *it, unsigned sub, unsigned chan, unsigned output) {
    unsigned group = ((1u << GROUP) - 1) << chan / GROUP * GROUP, before = card.outputs;
    if (sub != LINES) return fail(EINVAL);
    if (is_driver("ni_pcimio") || is_driver("s626")) group = 1u << chan;
    note("calls", "turn line%u %s\n", chan, output ? "out" : "in");
    card.outputs = output ? before | group : before & ~group;
    if (is_driver("s626")) card.levels = card.outputs;
    if (setting("STAND_IN_CLEARS")) card.levels = 0;
    for (unsigned each = 0; each < 24; each++)
        if (wire_of("line", each).connected) drive_line(each);
    return 0;
}

char *comedi_get_default_calibration_path(struct device *it) {
    char *path = malloc(4096);
    return snprintf(path, 4096, "%s/calibration", setting("STAND_IN_FOLDER")), path;
}

void *comedi_parse_calibration_file(const char *path) {
    static char board[32];
    char word[8] = "";
    FILE *file = fopen(path, "r");
    int found = file && fscanf(file, "%7s", word) == 1 && !strcmp(word, "valid");
    if (!found || fscanf(file, "%31s", board) != 1) strcpy(board, comedi_get_board_name(&card));
    calibration = (struct calibration){comedi_get_driver_name(&card), board};
    if (file) fclose(file);
    return found ? &calibration : NULL;
}

void comedi_cleanup_calibration(void *parsed) {}

int comedi_apply_parsed_calibration(struct device *it, unsigned sub, unsigned chan, unsigned range, unsigned aref, void *parsed) {
    return note("calls", "apply %u\n", sub), 0;
}

static struct polynomial converter(const struct range *range, int from_volts, int off) {
    double low = range->min * (off ? 1.04 : 1) + 0.1 * off, step = (range->max - range->min) / MOST * (off ? 1.04 : 1);
    /* What lies beyond the order is not to be read. */
    return from_volts ? (struct polynomial){{0, 1 / step, NAN, NAN}, low, 1} : (struct polynomial){{low, step, NAN, NAN}, 0, 1};
}

int comedi_get_hardcal_converter(struct device *it, unsigned sub, unsigned chan, unsigned range, int way, struct polynomial *found) {
    return *found = converter(range_of(sub, range), way, 0), 0;
}

int comedi_get_softcal_converter(unsigned sub, unsigned chan, unsigned range, int way, void *parsed, struct polynomial *found) {
    return *found = converter(range_of(sub, range), way, 1), 0;
}

/* A single read takes any input as differential, whatever is on the pin that is then its negative lead. */
static double at_input(unsigned chan, unsigned reference) {
    double volts = sensed(wire_of("ai", chan));
    if (reference != 2 || !setting("STAND_IN_DRIVER")) return volts;
    return volts - sensed(wire_of("ai", chan ^ (is_driver("adv_pci1710") ? 1 : 8)));
}

static void write_code(unsigned chan, unsigned code, struct polynomial to) {
    int rescales_all = is_driver("amplc_pci224") || is_driver("amplc_pci230");
    if (!(card.written >> chan & 1)) note("calls", "first write ao%u\n", chan);
    card.codes[chan] = code, card.written |= 1u << chan;
    for (unsigned output = 0; output < 4; output++) {
        struct wire wire = wire_of("ao", output);
        double volts = to.coefficients[0] + to.coefficients[1] * card.codes[output];
        if (output == chan || (rescales_all && card.written >> output & 1)) put(now(), 1, &wire, &volts);
    }
}

static int do_insn(const struct insn *insn) {
    unsigned chan = insn->chanspec & 0xffff, range = insn->chanspec >> 16 & 0xff, reads = insn->insn == 0x04000000;
    char name[32];
    if (insn->insn == 0x0a000005) return insn->n == 1 && *insn->data < 100000 ? 0 : fail(EINVAL);
    if (insn->insn == 0x0c000003 && insn->subdev == LINES && insn->n == 2 && *insn->data == 28)
        return insn->data[1] = card.outputs >> chan & 1, 0;
    if (insn->subdev == CALIBRATION_LINES || (!reads && insn->insn != 0x08000001) || insn->n > 1) return fail(EINVAL);
    const char *kind = insn->subdev == AI ? "ai" : insn->subdev == AO ? "ao" : "line";
    snprintf(name, sizeof name, "%s%u", kind, chan);
    if (failure_of(name) || io_error_is(name)) return fail(failure_of(name) ?: EIO);
    if (!insn->n) return 0;
    struct wire wire = wire_of(kind, chan);
    if (insn->subdev == LINES) {
        if (reads) return *insn->data = card.outputs >> chan & 1 ? card.levels >> chan & 1 : level_on(wire), 0;
        card.levels = (card.levels & ~(1u << chan)) | !!*insn->data << chan;
        return drive_line(chan), 0;
    }
    struct range in_use = *range_of(insn->subdev, range);
    if (in_use.unit) return fail(EINVAL);
    if (insn->subdev == AO && setting("STAND_IN_JUMPER")) sscanf(setting("STAND_IN_JUMPER"), "%lf,%lf", &in_use.min, &in_use.max);
    struct polynomial to = converter(&in_use, 0, setting("STAND_IN_SOFT") != NULL);
    if (reads) {
        double volts = insn->subdev == AO || setting("STAND_IN_LOOP_BACK") ? driven(wire_of("ao", chan)) : at_input(chan, insn->chanspec >> 24 & 3);
        return *insn->data = fmin(fmax(rint((volts - to.coefficients[0]) / to.coefficients[1]), 0), MOST), 0;
    }
    if (insn->subdev != AO || *insn->data > MOST) return fail(EINVAL);
    if (pins()->write_fails) return fail(EIO);
    return write_code(chan, *insn->data, to), 0;
}

int comedi_do_insnlist(struct device *it, const struct list *list) {
    lists++;
    if (list->n && list->insns[list->n - 1].insn == 0x04000000) spend("STAND_IN_STEP_US");
    for (unsigned i = 0; i < list->n; i++)
        if (do_insn(list->insns + i)) return -1;
    return (int)list->n;
}
