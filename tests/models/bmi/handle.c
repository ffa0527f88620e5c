/* Two single-precision values that halve in each step, bound as NextGen binds Fortran: all arguments are addresses. */
#include <stdlib.h>
#include <string.h>

typedef struct { double now; float level[2]; } Tank;

int register_bmi_tank(Tank **self) { return !(*self = calloc(1, sizeof(Tank))); }
int initialize(Tank **self, const char *file) { return (*self)->level[0] = 8, (*self)->level[1] = 16, strlen(file) > 99; }

int update_until(Tank **self, const double *then) {
    for (Tank *tank = *self; tank->now < *then; tank->now++) tank->level[0] /= 2, tank->level[1] /= 2;
    return 0;
}

int get_current_time(Tank **self, double *time) { return *time = (*self)->now, 0; }
int get_output_item_count(Tank **self, int *count) { return *count = 1, 0; }
int get_output_var_names(Tank **self, char **names) { return strcpy(names[0], "level"), 0; }
int get_var_type(Tank **self, const char *name, char *type) { return strcpy(type, "real"), strcmp(name, "level") != 0; }
int get_var_nbytes(Tank **self, const char *name, int *count) { return *count = 8, 0; }
int get_value_float(Tank **self, const char *name, float *to) { return memcpy(to, (*self)->level, 8), 0; }
int set_value_float(Tank **self, const char *name, float *from) { return memcpy((*self)->level, from, 8), 0; }
int get_var_grid(Tank **self, const char *name, int *grid) { return *grid = 7, 0; }
int get_grid_type(Tank **self, const int *grid, char *type) { return strcpy(type, "rectilinear"), *grid != 7; }
int get_grid_rank(Tank **self, const int *grid, int *rank) { return *rank = 1, *grid != 7; }
int get_grid_shape(Tank **self, const int *grid, int *shape) { return *shape = 2, *grid != 7; }
int get_grid_x(Tank **self, const int *grid, double *x) { return x[0] = 10, x[1] = 30, *grid != 7; }
