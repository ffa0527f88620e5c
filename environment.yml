# pda's libraries from conda-forge, with Open MPI:
#   conda env create -f environment.yml && conda activate pda && pip install --no-deps .
name: pda
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - pip
  - openmpi>=5
  - numpy>=2.0
  - scipy>=1.13
  - mpi4py>=4.1
  - h5py>=3.16.0
  - h5netcdf>=1.7.3
  - netcdf4>=1.7.4
  - cftime>=1.6.4
  - cf-units>=3.3
  - openpyxl>=3.1.2
  - defusedxml>=0.7.1
  - numba>=0.62,<0.69
  - llvmlite>=0.45
  - pydantic>=2.11
  - rich>=13
  - matplotlib-base>=3.9
  - contourpy>=1.2.1
  - xarray>=2024.10
  - pandas>=2.2.2
  - charset-normalizer>=3.3
  - threadpoolctl>=3.5
  - psutil>=5.9.4
  - python-dateutil>=2.8.2
  - python-tzdata>=2024.1
  - shapely>=2.0.6
  - pyproj>=3.6
