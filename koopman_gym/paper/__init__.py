"""The results of Brunton, Brunton, Proctor and Kutz (2016), computed with the library."""
