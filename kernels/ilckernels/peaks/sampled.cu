// The largest of abs(F_p) over given points z. No (points, theta) array exists unless asked for.
//
// Macros: those of circle.cu.

#define GROUP 4  // how many values of p share one pass over the circle

extern "C" __global__ void sampled_peaks(
    SHAPES, const Complex* z, int count,
    const double* gains, int gain_count, double* peaks, double* response, int keep_response)
{
    const Index point = thread_index(), points = (Index)shapes * gain_count;
    if (point >= points) return;
    const Index s = point / gain_count;
    const Shape shape = SHAPE(s);
    const double gain = gains[point];
    for (int lowest = 0; lowest <= top; lowest += GROUP) {
        double best[GROUP] = {};
        for (int j = 0; j < count; ++j) {
            const Terms terms = shape.terms(z[j]);
            Complex term = terms.through, loop = 0;
            int k = 0;
            UNROLL for (int member = 0; member < GROUP; ++member) {
                const int p = lowest + member;
                for (; k < shape.taps_in(p); ++k) loop = loop + term * shape.taps[k], term = term * z[j];
                const double value = squared({terms.kept, loop}, gain);
                best[member] = fmax(best[member], value);
                if (keep_response && p <= top) response[((Index)p * count + j) * points + point] = sqrt(value);
            }
        }
        UNROLL for (int member = 0; member < GROUP; ++member) {
            if (lowest + member <= top) peaks[(lowest + member) * points + point] = sqrt(best[member]);
        }
    }
}

// A thread for each shape: the gains that pass at every sample, for every p.
extern "C" __global__ void sampled_passing(
    SHAPES, const Complex* z, int count, double* passing)
{
    const Index s = thread_index();
    if (s >= shapes) return;
    const Shape shape = SHAPE(s);
    Interval gains = {passing[s], passing[shapes + s]};
    for (int j = 0; j < count; ++j) {
        const Terms terms = shape.terms(z[j]);
        Complex term = terms.through, loop = 0;
        for (int p = 0, k = 0; p <= top; ++p) {
            for (; k < shape.taps_in(p); ++k) loop = loop + term * shape.taps[k], term = term * z[j];
            if (shape.is_new(p)) gains.tighten({terms.kept, loop});
        }
    }
    passing[s] = gains.low, passing[shapes + s] = gains.high;
}
